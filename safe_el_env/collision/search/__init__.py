"""The compiled searches of covers."""
