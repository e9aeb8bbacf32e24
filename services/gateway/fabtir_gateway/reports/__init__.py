"""The emissions report and the stack-test worksheet, and the forms that they are written in."""
