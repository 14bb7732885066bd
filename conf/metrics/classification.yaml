# Means over the classes. The number of classes is taken from the model's outputs.
f1: {_target_: torchmetrics.classification.MulticlassF1Score}
precision: {_target_: torchmetrics.classification.MulticlassPrecision}
recall: {_target_: torchmetrics.classification.MulticlassRecall}
auroc: {_target_: torchmetrics.classification.MulticlassAUROC}
