g3 1 1 0	# the problem of plant.lp, in x, y, b and n
 4 3 1 1 0	# variables, constraints, objectives, ranges, equations
 1 1	# nonlinear constraints, objectives
 0 0
 2 2 2	# nonlinear variables in constraints, objectives, both
 0 0 0 1
 1 1 0 0 0	# binary, integer, nonlinear integer variables
 9 4	# linear terms in constraints, objectives
 0 0
 1 0 0 0 0	# defined variables
V4 0 0
o2
v0
v1
C0
v4
C1
n0
C2
n0
O0 1
o54
3
o2
n2
v4
o16
o3
o5
v1
n2
n2
n3
x1
0 0.5
r
1 0
1 3.2
0 -1.5 0.5
b
0 0 1.5
2 -2
0 0 1
0 0 10
k3
3
6
7
J0 3
0 0
1 0
3 -1
J1 3
0 1
1 1
3 -0.1
J2 3
0 1
1 -1
2 1
G0 4
0 2
1 0
2 1
3 -0.5
