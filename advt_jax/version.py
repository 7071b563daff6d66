"""The release's number. It changes whenever a change can move results, because results folders record it."""

VERSION = "0.7.0"
