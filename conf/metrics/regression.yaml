# In the target's units.
mae: {_target_: torchmetrics.regression.MeanAbsoluteError}
rmse: {_target_: torchmetrics.regression.MeanSquaredError, squared: false}
r2: {_target_: torchmetrics.regression.R2Score}
