"""The results of Delshams, Gidea and Roldan, computed again and set beside the published ones."""

from .reproduction import reproduce
from .study import error_tables

__all__ = ["error_tables", "reproduce"]
