"""How far the signal model may be wrong by itself, on a scanner that has no flaw.

The model is not exact: it cuts the object into slices, samples it on a grid, and describes the fields by polynomials.
Where the noise is low, that error would be taken for a flaw, a movement or a spoiled line. Each entry below says how
much of it one test allows for, where the figure comes from, and when a real scanner would need another value.

All the figures come from simulation. A real scanner adds errors that no effect describes, so expect to raise them. The
sign of one that is too low is a complaint that comes with every strong scan of a still phantom, but with no weak one.
"""

# The fit of the slices.

NOISE_FLOOR = 1e-6
"""The variance that is added to each channel's noise, as a share of the channel's whole signal energy.

Origin: the slices reproduce a noiseless scan to a fraction of a percent. This floor equals the noise at SNR 25 on the
reference scene with 4 mm slices. It grows with the fourth power of their thickness.
Raise it if strong scans are rejected for their residual while weaker scans of the same phantom pass.
"""

COHERENT_SHARE = 0.5
"""The share of that floor which is the same in every repeat of a line, so that averaging does not lower it.

Origin: chosen so that no number of repeats counts for more than one pass at SNR 35.
Raise it if the predicted error of long scans falls below their true error, as repeated calibrations would show.
"""

OWN_MISFIT = 0.005
"""The share of a flawless signal's amplitude that the fit may leave, without that counting in the predicted error.

Origin: the most that it leaves of noiseless simulated scans.
Raise it only together with `NOISE_FLOOR`, which stands for the same error.
"""

THICK_SLICE_SNR = 8
"""Below this SNR the fit may use slices of 6 mm, because their error is hidden by the noise.

Origin: by `NOISE_FLOOR`, the error of such slices equals the noise at SNR 11.
Lower it for a helmet whose coils are smaller or nearer the object than a Vectorview's, as its profiles are sharper.
"""

CONCOMITANCE_PER_METRE = 0.15
"""The false concomitance that an affine fit finds, for each metre of the slices' thickness.

Origin: set by trial on simulated scans, so that ideal fields are not taken for concomitant ones.
Raise it if data that are known to be corrected for concomitant fields are given the physical model.
"""

SPHERE_RADIUS = 0.02e-3
"""The error, in metres, of the radius that the model of a sphere's edge finds.

Origin: set by trial on simulated spheres, so that a strong scan does not trust the edge more than it deserves.
Raise it to the phantom's own departure from roundness, if that is larger.
"""

FIRST_GUESS_MISFIT = 0.05
"""The share of the signal's amplitude that may be wrong when the object's outline is found.

Origin: the mapping may then be a first guess, which is good to about a centimetre.
Raise it if uncommissioned gains make the outline show ghosts outside the object.
"""

NAVIGATOR_FIELD, NAVIGATOR_FIELD_SHARE = 0.03e-3, 0.1
"""The error of each harmonic of B0 that navigators give: this shift in metres, and this share of B0's rms unevenness.

Origin: their prediction takes the object from a coarse grid, and leaves out the tilt of the spins by an eddy field.
Raise the first if switching the gradient amplifiers on changes the field by more than a linear one.
"""

NAVIGATOR_COHERENCE = 2.0
"""What a calibration cannot explain of its navigators counts as this many times as much noise.

Origin: it is mostly trapped flux that lies elsewhere than the fit has it, which misleads more than noise would. In
simulated laboratories with strong flux, 1 made the bound tight, and 5 kept the navigators from finding the flux.
Raise it if calibrations that report trapped flux differ from each other by more than their bounds.
"""

NAVIGATOR_PATTERN = 0.1
"""A calibration ignores its navigators if the fitted object misses this share of their pattern over the channels.

Origin: the same error of the object makes an uneven B0 look like trapped flux, of 0.2 mm at this size. Simulated spin
echoes miss up to 0.04. A gradient echo can miss far more, as its wound phase hides much from the lines.
Raise it only if a real scanner's spin echoes miss more, and calibrations with and without navigators then agree.
"""

# Flaws that are too small to be told from the model's error.

COARSE_GAIN_SCATTER, COARSE_SHOT_SCATTER, COARSE_MOVEMENT = 0.008, 0.006, 0.25e-3
"""The scatter of gains, the scatter of shots, and the movement in metres that a coarse fit finds where there is none.

Origin: coarse fits of flawless simulated scans. Only above these does the fine fit look for such flaws at once.
Lower values cost only time. Higher ones would leave small flaws to be found later, by the misfit that they cause.
"""

HELMET_SHIFT = 0.04e-3
"""A flaw of all the coils is left out if it moves the mapping by less than this, in metres.

Origin: the false size, height and crosstalk that nearly noiseless simulated scans show.
Raise it if a commissioned helmet is blamed for a different one of these flaws each day.
"""

PHANTOM_MOVEMENT = 0.1e-3
"""The movement of the phantom, in metres, that is not reported.

Origin: the model's error differs from line to line, and so passes for less than this.
Raise it if slow changes of the scanner, such as a warming coil, are reported as movement.
"""

CUBIC_DISTORTION = 0.3e-3
"""The third-order distortion, in metres at the rim of the object, that is not held against an affine mapping.

Origin: fits without harmonics find up to this much in flawless simulated scans.
It does not apply under the physical mapping, which a real scanner will have.
"""

# Images and the head's movement.

IMAGE_MISFIT = 0.2
"""An image that leaves more than this share of the signal's amplitude unexplained is marked as suspect.

Origin: flawless simulated scans leave up to 0.06 with voxels of 12 mm, and less with smaller ones.
Raise it only for voxels that are larger still.
"""

LINE_MISFIT_RATIO = 6
"""A line counts as spoiled only if it leaves this many times the residual of the lines around it.

Origin: the model's error spreads from strong lines to weak ones, and gave ratios of up to 3 in simulated heads.
Raise it if sound lines of strong scans are left out of images.
"""

SOUND_KSPACE, TRACKED_KSPACE = 0.8, 0.65
"""The shares of k-space, along each axis, within which a line's shape is trusted to show a fault, and a movement.

Origin: further out, one point for each voxel is too coarse a grid for the model.
Lower them if the object has much detail that is finer than a voxel.
"""

FALSE_MOVEMENT_ENERGY, FALSE_MOVEMENT_MISFIT = 4e-5, 0.1
"""What a false movement can explain: this share of the signal's energy, and this share of any other misfit.

Origin: set by trial, so that a still simulated head keeps still although channels are sick or the scanner has drifted.
Raise them if a fixed phantom is found to move in scans without navigators.
"""

NAVIGATOR_FROM_IMAGE, NAVIGATOR_FROM_HELMET = 0.05, 0.003
"""The shares of a navigator by which its prediction may be wrong, through the image and through the helmet.

Origin: estimates of the error of the coarse image that predicts it, and of what a calibration leaves open of the coils.
Raise the second if the channels' gains drift by more than this between a calibration and a scan.
"""

NAVIGATOR_CHANGE = 0.02
"""The share of a change between two navigators that no pose of the image can explain.

Origin: set by trial on simulated heads, which move rigidly.
Raise it for real subjects if their poses come out noisy, because a jaw or a neck does not move with the skull.
"""
