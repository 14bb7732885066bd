# Your own table of numbers and categories: CSV or TSV, maybe compressed, or a workbook.
name: csv
_target_: tsa.data.table.CSV
path: null  # every row is a sample
target: null  # the column to predict: its name, or its place from 1
test_path: null
task: auto  # or classification, regression
classes: null  # keep these only; of two, the second is the positive one
drop: []  # columns to leave out
categorical: []  # columns that are categories, though they look like numbers or names
missing: []  # more spellings of an empty cell, such as -999
separator: null  # null detects it, as for the next two
decimal: null  # point or comma
encoding: null
val: 0.0  # the fraction of the training set that is held out for validation
workers: 0
