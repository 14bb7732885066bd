# Your own text, for model=gpt.
name: text
_target_: tsa.data.text.Text
path: null  # a file, which may be compressed, or a folder of them
test_path: null
sample: window  # or line or paragraph, which are padded to their batch's longest
context: 64  # tokens in a sample, at most
tokenizer: null  # null is bytes; or a Hugging Face model's name, or a tokenizer.json
encoding: null  # null detects it
val: 0.0  # the fraction that is held out for validation, in whole stretches
val_tokens: 1048576  # validation reads at most this many, evenly spread
workers: 0
