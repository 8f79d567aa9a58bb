"""Write the report again from the stored results."""

from benchmarks import harness
from benchmarks.report import page

page.write(harness.RESULTS, page.DOCS)
