"""The engine that trains a backflow on samples."""
