"""Sums over the 2x2 tables. A method gives the ``terms``, and asks ``sums.TableSums`` for the rest.

A *plan* divides the tables among *parts*, which all answer the same two questions: the sum at each
exit slot, and what deleting each row changes. ``plans`` picks among these:

dense      Writes the tables out. It costs entries times exits, takes any terms and real weights,
           and is the fastest for a small grid.
events     Sums each event's tables as runs, in n log n. It is all that is needed without tied
           entries, or with ``ties="average"``, which also takes real weights.
columns    Adds what tied entries change in their columns; or sums whole columns, for coarse times.
           They are taken in tiles: small ones on a CPU, and large ones on an accelerator.
"""
