\ The optimum is 9.5, at x = 1.5, y = 2, n = 3 and b = 1.
Maximize
 profit: 2 x - 0.5 n + b + [ 4 x * y - y ^ 2 ] / 2 + 3
Subject To
 budget: x + y - 0.1 n <= 3.2
 curve: - n + [ x * y ] <= 0
 range: -1.5 <= x - y + b <= 0.5
Bounds
 x <= 1.5
 -2 <= y <= 1e30
 n <= 10
Generals
 n
Binaries
 b
End
