"""A GNU Radio flowgraph, run under the system's Python. Channel k of sample n holds n + jk."""

import sys

import pmt
from gnuradio import blocks, gr, zeromq

endpoint, socket, layout, with_tags, key = sys.argv[1:]
CHANNELS, LENGTH, SIZE = 3, 5000, gr.sizeof_gr_complex

stamp = gr.tag_t()
stamp.offset, stamp.key, stamp.value = (
    0,
    pmt.intern("rx_time"),
    pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.5)),
)
merge = blocks.streams_to_vector(SIZE, CHANNELS) if layout == "vector" else blocks.interleave(SIZE)
arguments = [SIZE, CHANNELS if layout == "vector" else 1, endpoint, 100, with_tags == "tags", -1]
sink = zeromq.pub_sink(*arguments, key) if socket == "sub" else zeromq.push_sink(*arguments)
sink.set_max_noutput_items(700)
graph = gr.top_block()
for k in range(CHANNELS):
    graph.connect(
        blocks.vector_source_c([n + 1j * k for n in range(LENGTH)], False, 1, [] if k else [stamp]), (merge, k)
    )
graph.connect(merge, sink)
print("bound", flush=True)
input()
graph.run()
input()
