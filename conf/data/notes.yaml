root: null  # a folder, a manifest or a sound file, or a list of them; null is the demo notes
instruments: null  # such as [violin,flute]; null is all
test_fraction: 0.25  # of the pitches or recordings, where the collection gives no split
validation_fraction: 0.15  # of the training pitches or recordings
cut: true  # cut a file that holds several notes; false takes each file whole
note_tables: true  # NAME.notes.csv beside a file gives its cuts; false finds the notes anew
correct_octaves: true  # rename the notes of an instrument whose middle C is not C4
libraries: true  # read folders as sample libraries; false takes the top folders as the classes
groups: true  # split gestures by speaker, instrument, sub-collection or a manifest's group
cache_dir: null  # ~/.cache/timbre_torch/features
