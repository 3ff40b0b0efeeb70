"""Cho and Phillips: GMM that weights very many moments by a kernel in their positions."""
