"""Jobs that judge a measure: reliability, validity, agreement, prediction and PLS."""
