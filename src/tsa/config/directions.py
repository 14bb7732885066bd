"""Whether more or less of a metric is better, as far as its name tells."""

import re

_SCORE = re.compile(r"acc|f1|auc|auroc|precision|recall|iou|dice|bleu|rouge|r2|score")


def higher_is_better(metric: str) -> bool:
    return bool(_SCORE.search(metric.lower())) and "loss" not in metric.lower()
