"""datatrove's four MinHash stages: `python -m benchmarks.peer_datatrove SHARDS WORK WORKERS`.

It runs at its default bands, with a tokeniser that only splits at spaces: far faster than its own.
"""

import sys
from pathlib import Path

from datatrove.executor import LocalPipelineExecutor
from datatrove.pipeline.dedup import minhash
from datatrove.pipeline.readers import JsonlReader
from datatrove.pipeline.writers import JsonlWriter
from datatrove.utils.word_tokenizers import WordTokenizer


class AtSpaces(WordTokenizer):
    def word_tokenize(self, text: str) -> list[str]:
        return text.split()

    sent_tokenize = span_tokenize = None


def main(shards: str, work: str, workers: str) -> None:
    config, files = minhash.MinhashConfig(), len(list(Path(shards).iterdir()))
    signatures, buckets, removals = (f"{work}/{name}" for name in ("signed", "buckets", "removals"))
    writer = JsonlWriter(f"{work}/clean", compression=None)
    stages = [
        (
            [JsonlReader(shards), minhash.MinhashDedupSignature(signatures, config, AtSpaces())],
            files,
        ),
        (
            [minhash.MinhashDedupBuckets(signatures, buckets, config=config, lines_to_buffer=-1)],
            config.num_buckets,
        ),
        ([minhash.MinhashDedupCluster(buckets, removals, config)], 1),
        ([JsonlReader(shards), minhash.MinhashDedupFilter(removals), writer], files),
    ]
    for number, (pipeline, tasks) in enumerate(stages):
        LocalPipelineExecutor(
            pipeline, tasks, int(workers), f"{work}/logs/{number}", start_method="fork"
        ).run()


if __name__ == "__main__":
    main(*sys.argv[1:])
