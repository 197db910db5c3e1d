"""Real matrices from a pretrained language model. It needs the `models` extra: transformers."""

import functools
from pydoc_data.topics import topics

import torch

NAME = "distilbert/distilgpt2"
# Python's own help pages, which every installation has.
TEXT = "\n".join(dict.fromkeys(topics.values()))
WINDOW = 128


@functools.cache
def pretrained(name=NAME):
    """The model and the text's tokens. `name` may also be a folder that holds a GPT-2 model."""
    try:
        from transformers import AutoModelForCausalLM, AutoTokenizer
    except ImportError as error:
        raise SystemExit('this needs transformers: pip install ".[models]"') from error
    tokens = AutoTokenizer.from_pretrained(name)(TEXT, verbose=False)["input_ids"]
    return AutoModelForCausalLM.from_pretrained(name).eval(), torch.tensor(tokens)


def windows(tokens, count, seed):
    generator = torch.Generator().manual_seed(seed)
    starts = torch.randint(len(tokens) - WINDOW, (count, 1), generator=generator)
    return tokens[starts + torch.arange(WINDOW)]


def inputs_of(layer, model, text):
    """What that layer receives, with a row for each token."""
    rows = []
    module = model.transformer.get_submodule(layer)
    with module.register_forward_pre_hook(lambda _, given: rows.append(given[0])), torch.no_grad():
        for part in text.split(8):
            model.transformer(part)
    return torch.cat(rows).flatten(0, 1)


def gradients_of(layer, model, text):
    """The gradient of that layer's weight, for each few windows of the text."""
    weight = model.transformer.get_submodule(layer).weight
    return [torch.autograd.grad(model(part, labels=part).loss, weight)[0] for part in text.split(2)]
