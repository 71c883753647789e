#!/bin/sh
# Makes clip.h264, the demo's video: one second of a test pattern, starting at a keyframe.
cd "$(dirname "$0")" && exec ffmpeg -y -f lavfi -i testsrc2=size=640x360:rate=30:duration=1 \
    -c:v libx264 -profile:v baseline -pix_fmt yuv420p -threads 1 -g 30 -b:v 1400k -maxrate 1400k -bufsize 700k \
    -bsf:v filter_units=remove_types=6 -f h264 clip.h264
