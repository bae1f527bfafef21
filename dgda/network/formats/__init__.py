"""Readers for the files of other programs. Each fills a `Draft`, and notes what it approximates or leaves out."""
