"""Problems for other tools' methods, and our methods for other tools' functions."""
