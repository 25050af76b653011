function mpc = line
% All load is served by the cheap generator.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1	1;
	2	2	100	0	0	0	1	1	0	230	1	1	1;
];
mpc.gen = [
	1	0	0	200	-200	1	100	1	200	0	0	0	0	0	0	0	0	0	0	0	0;
	2	0	0	200	-200	1	100	1	200	0	0	0	0	0	0	0	0	0	0	0	0;
];
mpc.branch = [
	1	2	0	0.1	0	0	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	2	10	0;
	2	0	0	2	30	0;
];
