# Schedule-Free AdamW, which takes no lr_schedule. It needs: pip install schedulefree
name: schedule_free
_target_: schedulefree.AdamWScheduleFree
lr: 0.0025
weight_decay: 0.01
warmup_steps: 0
