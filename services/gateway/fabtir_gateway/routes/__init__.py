"""One router a resource. `app.py` lists them."""
