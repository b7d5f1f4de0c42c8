"""Tell a file's format from its first bytes. Its name is often wrong, or absent."""

import re

# How many bytes to look at. A journal's catalogue has its signature after a title and authors.
HEAD = 1 << 16

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0\0|FEA1\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": rb"HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "rds": rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "RData": rb"RD[XA][23]\r?\n",
    "FITS": rb"SIMPLE  = ",
    "VOTable": rb"(\xef\xbb\xbf)?\s*(?=<).*?<(\w+:)?VOTABLE",
    "ECSV": rb"# %ECSV",
    "CDS": rb"(?!#).*?\nByte-by-byte Description",
    "IPAC": rb"(\\[^\n]*\n)*+\|[^\n]*\|\s*?\n\|[ -]*(?i:double|int|char|long|real|float)[ -]*\|",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml))",
    "PDF": rb"%PDF-",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7z or RAR": rb"7z\xbc\xaf|Rar!\x1a",
    "tar": rb".{257}ustar[\0 ]",
    "HDF5": rb"\x89HDF",
    "SAS CPORT": rb"\*\*COMPRESSED\*\*",
}


def format_of(content: bytes) -> str:
    """The name of the format; "text" for anything without a signature."""
    head = content[:HEAD]
    return next((x for x, start in _SIGNATURES.items() if re.match(start, head, re.S)), "text")
