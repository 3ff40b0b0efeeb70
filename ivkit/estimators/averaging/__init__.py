"""Kuersteiner and Okui: first stages averaged over nested sets of instruments."""
