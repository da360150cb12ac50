function mpc = four_buses
% A made-up case: odd bus numbers, a shunt, a double circuit and a phase-shifting transformer.
mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	70	3	0	0	0	0	2	1	0	0	1	1.1	0.9;
	5	1	90.5	10	2	0	2	1	0	0	1	1.1	0.9;
	1000001	2	150	20	0	0	10	1	0	0	1	1.1	0.9;
	9	4	33	0	0	0	10	1	0	0	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	70	0	0	Inf	-Inf	1	100	1	300	0;
	5	0	0	50	-50	1	100	0	100	0;
	1000001	0	0	50	-50	1	100	1	120	20;
	5	0	0	50	-50	1	100	1	40	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	70	5	0.01	0.1	0	0	0	0	0	0	1	-360	360;
	70	5	0.01	0.2	0	80	90	0	0	0	1	-360	360;
	5	1000001	0	0.25	0	60	70	75	0.8	-3	1	-360	360;
	70	1000001	0.01	0.2	0	50	0	0	0	0	1	-360	360;
	70	1000001	0.01	0.2	0	50	0	0	0	0	0	-360	360;
	5	9	0.01	0.2	0	50	0	0	0	0	1	-360	360;
];

mpc.gencost = [
	2	0	0	2	12	0	0	0	0	0;
	2	0	0	2	1	0	0	0	0	0;
	2	0	0	3	0.1	30	50	0	0	0;
	1	0	0	3	0	0	20	300	40	900;
];

mpc.bus_name = {
	'Köln; 100% [old]';
	'B';
	'C';
	'D';
};
