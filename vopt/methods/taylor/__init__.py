"""The side problem of WWJ: minimising a regularised Taylor polynomial."""
