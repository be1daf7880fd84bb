"""Policies that read only a plant and an outlook, and so need no fitting and plan real sales too."""
