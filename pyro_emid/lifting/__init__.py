"""From a Pyro program to a Markov chain whose densities run on all rows and particles at once.

`lift.lift` does it in four steps, with a folder for each:

1. `recording` runs the program once, and traces its tensor operations into a graph.
2. `rolling` gives each site a row, and rolls the traced loop up: rows that do the same operations
   share one *template*.
3. `compiling` turns a template into batched functions, one for each *question* that an algorithm
   asks, such as a draw or a log density. A *block* is a template with those functions.
4. `checking` runs the program again at other values, and compares each site's density with Pyro's.

A *series* is the sites that differ only in their time, as `x_0` and `x_1` do. A *carried* value is
a deterministic part of the state: it is computed from the row before, and never sampled.
"""
