"""Questions other than "this set before that one", each reduced to problems of that kind."""
