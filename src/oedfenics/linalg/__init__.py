"""Distributed blocks of vectors, sparse operators, block solvers and eigensolvers."""
