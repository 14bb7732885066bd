# Your own text, for model=gpt.
name: text
_target_: tsa.data.text.Text
path: null  # a file, which may be compressed, or a folder of them
test_path: null
sample: window  # or line or paragraph, which are padded to their batch's longest
context: 64  # tokens in a sample, at most
tokenizer: null  # null is bytes; or a Hugging Face model's name, or a tokenizer.json
encoding: null  # null finds it
val: 0.0  # the share that is held out for validation, in whole stretches
val_tokens: 1048576  # of more, validation reads so many, evenly spread
workers: 0
