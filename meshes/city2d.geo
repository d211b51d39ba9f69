// The unit square less two buildings. Mesh it by hand with
//   gmsh -2 -setnumber size 0.036 city2d.geo
DefineConstant[size = 0.036];

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};

Point(5) = {0.25, 0.15, 0, size};
Point(6) = {0.5, 0.15, 0, size};
Point(7) = {0.5, 0.4, 0, size};
Point(8) = {0.25, 0.4, 0, size};

Point(9) = {0.6, 0.6, 0, size};
Point(10) = {0.75, 0.6, 0, size};
Point(11) = {0.75, 0.85, 0, size};
Point(12) = {0.6, 0.85, 0, size};

For loop In {1:3}
  first = 4 * loop - 3;
  For side In {0:3}
    Line(first + side) = {first + side, first + (side + 1) % 4};
  EndFor
  Curve Loop(loop) = {first:first + 3};
EndFor
Plane Surface(1) = {1, 2, 3};

Physical Curve("west", 1) = {4};
Physical Curve("east", 2) = {2};
Physical Curve("south", 3) = {1};
Physical Curve("north", 4) = {3};
Physical Curve("buildings", 5) = {5:12};
Physical Surface("air", 10) = {1};
