"""Reading users' files.

None is ever unpickled. A file, or its unpacked content, may have up to 1 GiB. One past that, or
whose header claims more than it holds, is refused before it is loaded.

**Tables.** The label is the column that `--label` gives by name or number. Without it, the label is
the only column of text, if there is one and its values repeat, or else the last column. `--ignore`
leaves a column out. Other columns must be numbers; `True` and `False` count as 1 and 0. Labels lose
stray spaces, and `3.0` is the class `3`. Labels that differ only in case stay apart, with a note.
These are detected:

- The encoding (`--encoding`): UTF-8, UTF-16 and UTF-32, with or without a byte-order mark (UTF-32
  needs one); or else a Windows code page, with a note, if the words leave no doubt.
- The delimiter: a comma, semicolon, tab, bar or spaces; or Excel's `sep=` line.
- The decimal mark (`--decimal`): a point or a comma, with thousands separators.
- A header (`--header`, `--no-header`).
- What to skip: blank rows and columns; and with a note, titles, `#` comments above and below the
  table, and row names or an index.

An empty cell, a feature that is no number, or a single class stops the command with the row, the
column and the cause. So does a file that could be read in two ways, such as one whose only decimals
look like `1,234`, or one whose labels fit several code pages. Rows count from 1, as in a
spreadsheet.

A table for `predict` or `--test` is matched to the training table by column name, in any letter
case that leaves no doubt, and extra columns are ignored. If either has no header, it must have the
same columns in the same order; for `predict`, the features alone will do.

**NPZ.** The arrays are `x` and `y`. `X`, `data`, `features`, `images` or `inputs`, and `labels` or
`target`, also work, and `--label` names any other. `x_train`, `y_train`, `x_test` and `y_test` give
a test set too. An `x` of shape (examples, height, width), with or without one channel, holds
images. Other shapes are flattened.

**IDX.** Give a folder with `train-images-idx3-ubyte` and `train-labels-idx1-ubyte`, gzipped or not.
The `t10k-` pair, if present, is the test set, and is what `predict` reads. One file of images may
be given instead of its folder, and must be where several sets share a folder. Images pair only with
labels whose name has the same prefix, such as `fashion-`.

**Logs of a chip** are tables with a row per record. Numbered series such as `V0, V1, …` and `PD1
(mW), PD2 (mW), …` are the drives and the powers, and a column such as `input` or `port` is the lit
input, from 0 or from 1. Powers whose names say dB are converted. Without a header, the order is
drives, input, powers. `--drives`, `--input` and `--powers` settle any doubt. The drives are in the
order of the design's phases, with or without those at the ports; for any other order, pass
`--heaters`, whose ranges may run either way. If one input was lit throughout, `--only-input` takes
the place of its column. A note lists the rows that are left out: units, remarks, repeated headers,
and records with a value that is empty or a word such as `NaN`. If over a quarter of the records
lack a value, the command stops instead.

**A target** for `program` is a `.npy` file or a table, with complex numbers as in `1+2j` or `1+2i`.
Titles, a header and the labels of the rows are left out with a note. An empty column stops the
command, unless the others make a whole matrix.
"""
