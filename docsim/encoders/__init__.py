"""Sentence encoders: pretrained models that give a vector for a whole text.

`encoder.Encoder` is the entry point. It finds a model's files (`hub`), reads its configuration
(`config`), and serves vectors from the `cache`. Only on a miss does it load the `model`: a
tokenizer, a transformer (`backends`) and the pooling after it.
"""
