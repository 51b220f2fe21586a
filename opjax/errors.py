"""The errors that opjax raises on purpose."""


class OpjaxError(ValueError):
    """Bad input. The message names the field or row, and the remedy."""


class LimitError(OpjaxError):
    """A request beyond a stated limit on size. The message states the limit."""
