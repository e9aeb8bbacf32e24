"""Sign-in by OpenID Connect: the provider, its tokens, and the browser's cookies."""
