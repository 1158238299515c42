"""Users' tables, from files or from memory, in the columns and units that a reader declares.

A source becomes a `Sheet` of text (`sources`), its headings are matched with the reader's `Schema`
(`matching`), and the `Table` gives numbers in the reader's units.
"""
