# Your own images, in a folder for each class.
name: image_folder
_target_: tsa.data.image_folder.ImageFolder
path: null  # a folder or an archive of the class folders, or of train/, val/ and test/
size: 32  # each image is scaled and cropped to a square of this side
channels: 3  # 1 for grey
classes: null  # keep these only; of two, the second is the positive one
val: 0.0  # the fraction of the training set that is held out for validation
augment: false  # true is crop and flip; or name one
workers: 0
