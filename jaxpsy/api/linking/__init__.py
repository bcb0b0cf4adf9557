"""Put one bank on another's scale, and equate their sum scores."""

from jaxpsy.api.linking.chain import Chain, link_chain
from jaxpsy.api.linking.two_forms import Link, link

__all__ = ["Chain", "Link", "link", "link_chain"]
