"""Sizes and forms that are checked before anything is allocated or stored. docs/operation.md lists them."""

# The channels of an array, and the voxels along each side of a scan's matrix.
MAX_CHANNELS = 1024
MAX_MATRIX = 512
# The memory that the lines of one scan may take.
MAX_KSPACE_BYTES = 8 * 2**30
# The voxels along each side of a scan that the daemon acquires.
MAX_LIVE_MATRIX = 128
# An accelerated scan of the daemon takes at least one line in this many along each step.
MAX_ACCELERATION = 6
# The echoes of one shot.
MAX_ECHOES = 16
# The preparations of one scan, and a lab's own parameters as JSON.
MAX_PREPARATIONS = 32
MAX_PARAMETER_BYTES = 32 * 2**10
# The voxels of the grid on which a calibrated image is reconstructed.
MAX_UNFOLDED_VOXELS = 2**24
# In metres at the scalp, the largest movement of a head that an image is corrected for. Beyond it the neck bends, and
# the head leaves the room that its outline gave it.
MAX_HEAD_MOVEMENT = 0.02
# A client's request to the daemon, and a hand-written file such as a configuration or an array.
MAX_REQUEST_BYTES = 64 * 2**10
MAX_TYPED_FILE_BYTES = 16 * 2**20
# The memory that large messages may take while they wait for a client which does not read them.
MAX_UNREAD_BYTES = 16 * 2**20
# The shots of one calibration.
MAX_PLANNED_SHOTS = 20000
# A calibration may stand only once it has this many central lines.
FEWEST_SHOTS = 113
# A subject's scan of this many lines is reconstructed in stages, of which the first need only its first shots.
FEWEST_STAGED_LINES = 200
# Fitting each chip's place takes memory as the square of their number.
MAX_FITTED_CHIPS = 320
# The entries of all the slices' normal matrices in one fit, which take 16 bytes each. A head has a third as many.
MAX_SLICE_ENTRIES = 10**8
# The acquisitions in an ISMRMRD file, and its XML header.
MAX_ACQUISITIONS = 2**21
MAX_HEADER_BYTES = 16 * 2**20
# The values in a YAML file, once its aliases are written out.
MAX_YAML_NODES = 250_000
# Labels are shown on terminals, so they may hold no control characters. A protocol's name is plainer still.
PRINTABLE_PATTERN = r"^[^\x00-\x1f\x7f]*$"
NAME_PATTERN = r"^[\w][\w .+-]{0,63}$"
# The longest delay of a channel, in seconds. A longer one has probably lost its unit.
MAX_DELAY = 0.02
