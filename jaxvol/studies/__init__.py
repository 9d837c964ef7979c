"""Published studies, each redone in a page through the public interface."""
