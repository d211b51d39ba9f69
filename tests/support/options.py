"""PETSc options that last for one block of a test."""

from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options(**options):
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]
