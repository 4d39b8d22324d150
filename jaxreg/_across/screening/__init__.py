"""Testing every x against every y, and keeping the strongest pairs."""
