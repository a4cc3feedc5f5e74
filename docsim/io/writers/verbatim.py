"""Records of text formats, written byte for byte."""



def can_pass_through(sources, format, added):
    return added is None and all(source.format == format == "jsonl" for source in sources)


def pass_through(file, format, sources, pieces, added):
    for records, _ in pieces:
        runs = records.runs()
        file.writelines(runs)
        if runs and runs[-1][-1] not in b"\r\n":
            file.write(b"\n")
