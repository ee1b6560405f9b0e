"""Shipped models pickle as the call that made them, since their functions are closures."""

import copy
import functools
from collections.abc import Callable
from typing import ParamSpec

from thimble_blackjax.model.model import Model

Arguments = ParamSpec("Arguments")


def shipped(function: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
    """Have each model that ``function`` returns remember how to make it again."""

    @functools.wraps(function)
    def make(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Model:
        model = function(*arguments, **keywords)
        model._recipe = copy.deepcopy(functools.partial(make, *arguments, **keywords))
        return model

    return make
