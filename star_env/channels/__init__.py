"""Where each round's channels come from, and the form in which users see them."""
