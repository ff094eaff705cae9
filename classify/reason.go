package classify

// Why a file stays cold. docs/video.md lists them.
const (
	reasonNotVideo   = "not a video"
	reasonPhoto      = "a photo, not a video"
	reasonNoTrack    = "no video track"
	reasonEncrypted  = "the video is encrypted"
	reasonCodec      = "the video codec is not supported"
	reasonContainer  = "the container is not supported; remux the video to MP4 or Matroska"
	reasonPacked     = "the container compresses the video track"
	reasonNoFrames   = "no complete video frames"
	reasonNoKeys     = "the video has no regular key frames"
	reasonAllIntra   = "every frame is a key frame"
	reasonSmallGain  = "splitting would save too little"
	reasonNoIndex    = "the index is missing: the file is cut off or still being written"
	reasonCutOff     = "the file is cut off"
	reasonBadIndex   = "the index is corrupt"
	reasonOverlap    = "samples overlap or are out of order"
	reasonBadSamples = "the video data is corrupt or not yet downloaded"
	reasonHoles      = "the file has gaps, like an unfinished download"
	reasonTooLarge   = "the index is too large or has too many tracks"
)
