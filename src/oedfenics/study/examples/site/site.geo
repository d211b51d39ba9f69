// An imaginary works in a valley, about 620 m by 380 m, in local survey coordinates (metres).
// The wind enters in the west and leaves in the east; the valley's sides are walls.
size = 12;

Point(1) = {1000, 2060, 0, size};
Point(2) = {1130, 2010, 0, size};
Point(3) = {1330, 2000, 0, size};
Point(4) = {1470, 2050, 0, size};
Point(5) = {1620, 2080, 0, size};
Point(6) = {1610, 2330, 0, size};
Point(7) = {1450, 2340, 0, size};
Point(8) = {1290, 2380, 0, size};
Point(9) = {1120, 2350, 0, size};
Point(10) = {1010, 2300, 0, size};
For i In {1:10}
  Line(i) = {i, i % 10 + 1};
EndFor
Curve Loop(1) = {1:10};

// The hall, the L-shaped office and the store, each by its corners.
near = 0.6 * size;
Point(11) = {1140, 2120, 0, near};
Point(12) = {1240, 2105, 0, near};
Point(13) = {1248, 2160, 0, near};
Point(14) = {1148, 2175, 0, near};
For i In {0:3}
  Line(11 + i) = {11 + i, 11 + (i + 1) % 4};
EndFor
Curve Loop(2) = {11:14};

Point(21) = {1280, 2240, 0, near};
Point(22) = {1360, 2240, 0, near};
Point(23) = {1360, 2265, 0, near};
Point(24) = {1310, 2265, 0, near};
Point(25) = {1310, 2300, 0, near};
Point(26) = {1280, 2300, 0, near};
For i In {0:5}
  Line(21 + i) = {21 + i, 21 + (i + 1) % 6};
EndFor
Curve Loop(3) = {21:26};

Point(31) = {1400, 2110, 0, near};
Point(32) = {1445, 2125, 0, near};
Point(33) = {1433, 2162, 0, near};
Point(34) = {1388, 2147, 0, near};
For i In {0:3}
  Line(31 + i) = {31 + i, 31 + (i + 1) % 4};
EndFor
Curve Loop(4) = {31:34};

Plane Surface(1) = {1:4};
Physical Curve("inflow") = {10};
Physical Curve("outflow") = {5};
Physical Curve("valley") = {1:4, 6:9};
Physical Curve("buildings") = {11:14, 21:26, 31:34};
Physical Surface("air") = {1};
