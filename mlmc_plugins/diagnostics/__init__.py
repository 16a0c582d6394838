"""Evidence, gathered along each path, of errors that the multilevel corrections cannot show.

The bias is normally estimated from the corrections, fine value less coarse value. But while the
steps keep every path on the wrong side of a threshold, the fine and the coarse path agree, and
every correction is 0. So each path of a coupled pair also records its *margins*: how near each
comparison came to its other outcome. These still differ between levels, and show where they are
heading. Every path also records its *close calls*, the outcomes that rounding may have decided.

Start at ``margin``, which defines a margin, and then ``path_margins``, which decides which ones a
path records. This package only measures. The drivers turn the counts into error terms.
"""
