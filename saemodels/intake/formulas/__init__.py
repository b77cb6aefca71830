"""patsy formulas, and designs that encode later rows as they did the survey's."""
