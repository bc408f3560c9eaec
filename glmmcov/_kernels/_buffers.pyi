"""The functions of buffers/module.cpp."""

SOURCES: str

def open_pool(large_pages: bool, /) -> object | None:
    """Have this context's arrays reuse each other's memory. Return the pool, or None if it has an allocator."""

def close_pool(pool: object, /) -> None:
    """Free what lies idle, and go back to NumPy's allocator. The pool's arrays stay valid."""
