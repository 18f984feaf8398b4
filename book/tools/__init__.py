"""What the notebooks share, and the scripts that build and check the book.

None of this is in the package.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
