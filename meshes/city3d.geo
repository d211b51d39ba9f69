// The air over a block of three buildings, 1 x 1 x 0.5. Mesh it by hand with
//   gmsh -3 -setnumber size 0.08 city3d.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.08];
height = 0.5;

Box(1) = {0, 0, 0, 1, 1, height};
Box(2) = {0.25, 0.15, 0, 0.25, 0.25, 0.2};
Box(3) = {0.6, 0.6, 0, 0.15, 0.25, 0.3};
Box(4) = {0.2, 0.62, 0, 0.18, 0.18, 0.12};
BooleanDifference(5) = {Volume{1}; Delete;}{Volume{2:4}; Delete;};
MeshSize{PointsOf{Volume{5};}} = size;

e = 1e-4;
west() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, height + e};
east() = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, height + e};
south() = Surface In BoundingBox{-e, -e, -e, 1 + e, e, height + e};
north() = Surface In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, height + e};
buildings() = Surface In BoundingBox{e, e, -e, 1 - e, 1 - e, height - e};
ground() = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, e};
sky() = Surface In BoundingBox{-e, -e, height - e, 1 + e, 1 + e, height + e};

Physical Surface("west", 1) = {west()};
Physical Surface("east", 2) = {east()};
Physical Surface("south", 3) = {south()};
Physical Surface("north", 4) = {north()};
Physical Surface("buildings", 5) = {buildings()};
Physical Surface("ground", 6) = {ground()};
Physical Surface("sky", 7) = {sky()};
Physical Volume("air", 10) = {5};
