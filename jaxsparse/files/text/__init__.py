"""Internal: tables in text. Nothing is dropped without evidence, and no doubt is guessed away."""

__all__: list[str] = []
