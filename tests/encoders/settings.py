"""Settings of sentence-transformers, as changes to a tiny model's files."""

from tests.tiny_models import change_json, write_json

MODULE = "sentence_bert_config.json"
TEMPLATE = "{% for it in messages %}query : {{ it.content }} late{% endfor %}"
_TOKENIZER = {"tokenizer_config.json": {"chat_template": TEMPLATE}}
_TOKENS = {"method": "forward", "method_output_name": "last_hidden_state"}


def _modalities(**modalities):
    return {"modality_config": modalities, "module_output_name": "token_embeddings"}


# The files' changes, and the words of the refusal.
REFUSED = [
    (
        _TOKENIZER | {MODULE: _modalities(text=_TOKENS, message=_TOKENS | {"format": "flat"})},
        "a chat template",
    ),
    (_TOKENIZER | {"modules.json": None}, "a chat template"),
    ({"chat_template.jinja": TEMPLATE, "modules.json": None}, "a chat template"),
    (
        {MODULE: {"processing_kwargs": {"text": {"add_special_tokens": False}}}},
        "processing_kwargs.text.add_special_tokens",
    ),
    ({MODULE: {"processing_kwargs": {"common": {"max_length": 4}}}}, "common.max_length"),
    ({MODULE: {"document_length": 4}}, "document_length"),
    ({MODULE: {"tokenizer_args": {"do_lower_case": False}}}, "tokenizer_args.do_lower_case"),
    ({MODULE: {"config_args": {"num_hidden_layers": 1}}}, "config_args.num_hidden_layers"),
]
HARMLESS = _TOKENIZER | {
    MODULE: _modalities(text=_TOKENS)
    | {"processing_kwargs": {"text": {"pad_to_multiple_of": 8}, "image": {"do_resize": False}}}
    | {"transformer_task": "feature-extraction", "query_length": None, "unpad_inputs": False}
    | {"model_args": {"trust_remote_code": True}}
}
# What config_sentence_transformers.json says, and the prompts of a query and a document.
EMPTY_PROMPTS = [
    ({"prompts": {"query": "my ", "document": ""}, "default_prompt_name": "query"}, ("my ", "")),
    ({"prompts": {"query": "my ", "document": "", "passage": "the "}}, ("my ", "")),
    (
        {"prompts": {"query": "", "document": None, "a": "is "}, "default_prompt_name": "a"},
        ("", ""),
    ),
]


def with_settings(model, files):
    for name, change in files.items():
        if change is None:
            (model / name).unlink()
        elif isinstance(change, str):
            (model / name).write_text(change)
        elif (model / name).exists():
            change_json(model / name, **change)
        else:
            write_json(model / name, change)
    return model
