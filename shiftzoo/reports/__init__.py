"""A result as a document, and that document as a page, a workbook, CSV or JSON."""
