"""The same three sites as each caller would write them."""

SITES = {
    "chrom": ["chr1", "chr1", "chr2"],
    "pos": [10, 11, 7],
    "methylated": [2, 0, 5],
    "total": [3, 4, 5],
}
STRAND = {"strand": ["+", "-", "+"]}
CONTEXT = {"context": ["CG", "CG", "CHH"]}
BASES = {"trinucleotide": ["CGA", "CGT", "CAT"]}


def tabbed(*lines):
    """Spaces stand for tabs, and ~ for a space."""
    return "".join(line.replace(" ", "\t").replace("~", " ") + "\n" for line in lines)


def bed9(name, scores, *tails):
    places = (("chr1", 9, "+"), ("chr1", 10, "-"), ("chr2", 6, "+"))
    return [
        f"{chrom} {start} {start + 1} {name} {score} {strand} {start} {start + 1} 255,0,0 {tail}"
        for (chrom, start, strand), score, tail in zip(places, scores, tails, strict=True)
    ]


_DEPTHS = (3, 4, 5)
_M = ("3 66.67 2 0 1 0 1 0 0", "4 0.00 0 4 0 1 0 0 0", "5 100.00 5 0 0 0 0 2 0")
_H = ("3 33.33 1 0 2 0 1 0 0", "4 0.00 0 4 0 1 0 0 0", "5 0.00 0 0 5 0 0 2 0")
_DACKEL = ("chr1 9 10 66 2 1", "chr1 10 11 0 0 4", "chr2 6 7 100 5 0")
_TRACK = 'track~type="bedGraph"~description="leaf~{}~methylation~levels"'
_ALLC = ("chr1 10 + CGA 2 3 1", "chr1 11 - CGT 0 4 0", "chr2 7 + CAT 5 5 1")
_KIT = (
    "chr1.10 chr1 10 F 3 ~66.67 ~33.33",
    "chr1.11 chr1 11 R 4 ~~0.00 100.00",
    "chr2.7 chr2 7 F 5 100.00 ~~0.00",
)
_BSMAP = (
    "chr1 10 + AACGA 0.800 2.50 2 3 5 6 0.2 0.9",
    "chr1 11 - ACGAT 0.000 4.00 0 4 NA NA 0.0 0.5",
    "chr2 7 + GGCAT 1.000 5.00 5 5 0 0 0.6 1.0",
)
_PERCENTS = ("3 66.67", "4 0.00", "5 100.00")
_ALL_CG = {"context": ["CG"] * 3}
_PACBIO = (
    "chr1 9 10 58.1 Total 3 2 1 66.7",
    "chr1 10 11 4.2 Total 4 0 4 0.0",
    "chr2 6 7 95.0 Total 5 5 0 100.0",
)
_NANOPOLISH_HEADER = (
    "chromosome start end num_motifs_in_group {} methylated_frequency group_sequence"
)
_NANOPOLISH = (
    "chr1 9 9 1 3 2 0.667 TTAAACGATTA",
    "chr1 10 10 1 4 0 0.000 split-group",
    "chr2 6 10 2 10 10 1.000 ATTAACGTACGTTAAT",
)
_HISAT = ('chr1 10 + " 1 F, 2', "chr1 11 - #7<F 4  0", 'chr2 7 +  0 "FF/B 5')


def _interleaved(*groups):
    return tabbed(*(line for lines in zip(*groups, strict=True) for line in lines))


# By example: its format, its text, and the columns that it gives besides SITES.
CALLERS = {
    "cov": (
        "bismark_cov",
        tabbed("chr1 10 10 66.6666666666667 2 1", "chr1 11 11 0 0 4", "chr2 7 7 100 5 0"),
        {},
    ),
    "zero.cov": (
        "bismark_zero_cov",
        tabbed("chr1 9 10 66.6666666666667 2 1", *_DACKEL[1:]),
        {},
    ),
    "cx": (
        "bismark_cx",
        tabbed("chr1 10 + 2 1 CG CGA", "chr1 11 - 0 4 CG CGT", "chr2 7 + 5 0 CHH CAT"),
        STRAND | CONTEXT | BASES,
    ),
    "methyldackel, joined": (
        "methyldackel",
        tabbed(_TRACK.format("CpG"), *_DACKEL[:2], _TRACK.format("CHH"), _DACKEL[2]),
        CONTEXT,
    ),
    "methyldackel, no track": ("methyldackel", tabbed(*_DACKEL), {}),
    "modkit, h and m": (
        "modkit",
        _interleaved(bed9("h", _DEPTHS, *_H), bed9("m", _DEPTHS, *_M)),
        STRAND,
    ),
    "modkit, C, spaces": (
        "modkit",
        tabbed(*bed9("C", _DEPTHS, *(tail.replace(" ", "~") for tail in _M))),
        STRAND,
    ),
    "modkit, two motifs": (
        "modkit",
        _interleaved(bed9("m,CG,0", _DEPTHS, *_M), bed9("m,CGCG,2", _DEPTHS, *_M)),
        STRAND | {"context": ["CG"] * 3},
    ),
    "modkit, cut to 11": (
        "modkit",
        _interleaved(
            bed9("h", _DEPTHS, "3 33.33", "4 0.00", "5 0.00"),
            bed9("m", _DEPTHS, "3 66.67", "4 0.00", "5 100.00"),
        ),
        STRAND,
    ),
    "modkit, header": (
        "modkit",
        tabbed(
            "chrom chromStart chromEnd name score strand thickStart thickEnd color valid_coverage "
            "percent_modified count_modified count_canonical count_other_mod count_delete "
            "count_fail count_diff count_nocall",
            *bed9("m", _DEPTHS, *_M),
        ),
        STRAND,
    ),
    "modbam2bed, 11": (
        "modbam2bed",
        tabbed(*bed9("5mC", (750, 666, 1000), "4 66.67", "6 0.00", "5 100.00")),
        STRAND,
    ),
    "modbam2bed, 14": (
        "modbam2bed",
        tabbed(*bed9("5mC", (750, 666, 1000), "4 66.67 1 2 1", "6 0.00 4 0 2", "5 100.00 0 5 0")),
        STRAND,
    ),
    "modbam2bed, 16": (
        "modbam2bed",
        tabbed(
            *bed9("5mC", _DEPTHS, "4 66.67 0 2 1 0 1", "6 0.00 4 0 1 1 0", "5 100.00 0 5 0 0 0")
        ),
        STRAND,
    ),
    "encode": (
        "encode",
        tabbed("track~name=leaf", *bed9("leaf~1", _DEPTHS, "3 67", "4 0", "5 100")),
        STRAND,
    ),
    "gembs": (
        "gembs",
        tabbed(*bed9('"leaf"', _DEPTHS, "3 66 CG CG 9", "4 0 CG CG 9", "5 100 CHH CHH 9")),
        STRAND | CONTEXT,
    ),
    "allc": ("allc", tabbed(*_ALLC), STRAND | CONTEXT | BASES),
    "allc, 9": ("allc", tabbed(*(f"{r} 3,2,3 0,1,0" for r in _ALLC)), STRAND | CONTEXT | BASES),
    "allc, header": (
        "allc",
        tabbed("chr pos strand mc_class mc_count total methylated", *_ALLC),
        STRAND | CONTEXT | BASES,
    ),
    "allc, header of ALLCools": (
        "allc",
        tabbed("chrom pos strand context mc cov methylated", *_ALLC),
        STRAND | CONTEXT | BASES,
    ),
    "allc, a base upstream": (
        "allc",
        tabbed("chr1 10 + ACGA 2 3 1", "chr1 11 - TCGT 0 4 0", "chr2 7 + GCAT 5 5 1"),
        STRAND | CONTEXT | BASES,
    ),
    "cov, saved by pandas": (
        "bismark_cov",
        tabbed("0 1 2 3 4 5", "chr1 10 10 66.67 2 1", "chr1 11 11 0 0 4", "chr2 7 7 100 5 0"),
        {},
    ),
    "methylkit, tabix": (
        "methylkit_tabix",
        tabbed("chr1 10 10 + 3 2 1", "chr1 11 11 - 4 0 4", "chr2 7 7 + 5 5 0"),
        STRAND,
    ),
    "cgmap, header": (
        "cgmap",
        tabbed(
            "CHR NUC POS CONT DINUC METH MC NC",
            *("chr1 C 10 CG CG 0.67 2 3", "chr1 G 11 CG CG 0.0 0 4", "chr2 C 7 CHH CA 1.0 5 5"),
        ),
        STRAND | CONTEXT,
    ),
    "cgmap": (
        "cgmap",
        tabbed("chr1 C 10 CG CG 0.67 2 3", "chr1 G 11 CG CG 0.0 0 4", "chr2~~C~7~CHH~CA~1.0~5~5"),
        STRAND | CONTEXT,
    ),
    "methylkit": (
        "methylkit",
        tabbed("chrBase chr base strand coverage freqC freqT", *_KIT),
        STRAND,
    ),
    "methylkit, no header": ("methylkit", tabbed(*_KIT), STRAND),
    "dss": ("dss", tabbed("chr pos N X", "chr1 10 3 2", "chr1 11 4 0", "chr2 7 5 5"), {}),
    "methratio": (
        "methratio",
        tabbed(
            "chr pos strand context ratio eff_CT_count C_count CT_count rev_G_count rev_GA_count "
            "CI_lower CI_upper",
            *_BSMAP,
        ),
        STRAND | CONTEXT | BASES,
    ),
    "encode, named N": ("encode", tabbed(*bed9("N", _DEPTHS, *_PERCENTS)), STRAND),
    "encode, named h": ("encode", tabbed(*bed9("h", _DEPTHS, "3 67", "4 0", "5 100")), STRAND),
    "encode, named 5mC": ("encode", tabbed(*bed9("5mC", _DEPTHS, *_PERCENTS)), STRAND),
    "encode, a comma": ("encode", tabbed(*bed9("a,b", _DEPTHS, *_PERCENTS)), STRAND),
    "encode, numbered": ("encode", tabbed(*bed9("10001", _DEPTHS, *_PERCENTS)), STRAND),
    "modkit, the second motif has the context": (
        "modkit",
        _interleaved(bed9("m,C,0", _DEPTHS, *_M), bed9("m,CCWGG,1", _DEPTHS, *_M)),
        STRAND | {"context": ["CHG"] * 3},
    ),
    "pb-CpG-tools, model": ("pb_cpg_tools", tabbed(*_PACBIO), _ALL_CG),
    "pb-CpG-tools, count": ("pb_cpg_tools", tabbed(*(f"{r} 0.1" for r in _PACBIO)), _ALL_CG),
    "pb-CpG-tools, header": (
        "pb_cpg_tools",
        tabbed(
            "##pileup-mode=model",
            "#chrom begin end mod_score type cov est_mod_count est_unmod_count "
            "discretized_mod_score",
            *_PACBIO,
        ),
        _ALL_CG,
    ),
    "nanopolish": (
        "nanopolish",
        tabbed(_NANOPOLISH_HEADER.format("called_sites called_sites_methylated"), *_NANOPOLISH),
        {},
    ),
    "nanopolish, counts renamed": (
        "nanopolish",
        tabbed(_NANOPOLISH_HEADER.format("total methylated"), *_NANOPOLISH),
        {},
    ),
    "nanopolish, no header": ("nanopolish", tabbed(*_NANOPOLISH), {}),
    "hisat-3n": (
        "hisat_3n",
        tabbed(
            "ref pos strand convertedBaseQualities convertedBaseCount unconvertedBaseQualities "
            "unconvertedBaseCount",
            *_HISAT,
        ),
        STRAND,
    ),
    "hisat-3n, no header": ("hisat_3n", tabbed(*_HISAT), STRAND),
    "dnmtools": (
        "dnmtools",
        tabbed("#DNMTOOLS", "chr1 9 + CpGx 0.666667 3", "chr1 10 - CXG 0 4", "chr2 6 + CCG 1 5"),
        STRAND | {"context": ["CG", "CHG", "CHG"]},
    ),
    "biscuit": (
        "biscuit",
        tabbed("chr1 9 10 0.667 3", "chr1 10 11 0.000 4", "chr2 6 7 1.000 5"),
        {},
    ),
    "biscuit, contexts": (
        "biscuit",
        tabbed(
            "chr1 9 10 C CG CG AACGA 0.667 3",
            "chr1 10 11 G CG CG ATCGT 0.000 4",
            "chr2 6 7 C CHH CA GGCAT 1.000 5",
        ),
        STRAND | CONTEXT | BASES,
    ),
    "biscuit, merged": (
        "biscuit",
        tabbed(
            "chr1 9 11 0.667 3 C:0.500:2,G:1.000:1",
            "chr1 10 11 0.000 4 C:.:0,G:0.000:4",
            "chr2 6 8 1.000 5 C:1.000:5,G:.:0",
        ),
        {},
    ),
    "biscuit, merged counts": ("biscuit", tabbed(*(f"{r} C:.:0,G:.:0" for r in _DACKEL)), {}),
    "modkit, bedGraph": (
        "modkit_bedgraph",
        tabbed("chr1 9 10 0.6666667 3", "chr1 10 11 0 4", "chr2 6 7 1 5"),
        {},
    ),
    "whole CpGs": ("cpg_bed", tabbed("chr1 9 11 2 3", "chr1 10 12 0 4", "chr2 6 8 5 5"), {}),
    "methratio, no header": ("methratio", tabbed(*_BSMAP), STRAND | CONTEXT | BASES),
}

# Plus-strand gene g1 has two transcripts, g2 is on the minus strand, and t1 is a transposon.
GFF = tabbed(
    "##gff-version~3",
    "Chr1 . chromosome 1 9000 . . . ID=Chr1",
    "Chr1 . gene 2001 2600 . + . ID=g1;Name=ABC1",
    "Chr1 . mRNA 2001 2600 . + . ID=g1.1;Parent=g1",
    "Chr1 . exon 2001 2100 . + . Parent=g1.1,g1.2",
    "Chr1 . exon 2301 2350 . + . Parent=g1.2",
    "Chr1 . exon 2501 2600 . + . Parent=g1.1",
    "Chr1 . CDS 2051 2100 . + 0 Parent=g1.1",
    "Chr1 . CDS 2501 2550 . + 0 Parent=g1.1",
    "###",
    "Chr1 . gene 4001 4200 . - . ID=g2",
    "Chr1 . exon 4001 4200 . - . Parent=g2.1",
    "Chr1 . transposable_element 6001 6100 . + . ID=t1",
    "##FASTA",
    ">Chr1",
    "ACGT",
)
GTF = tabbed(
    *(
        f'1 . {kind} {start} {end} . {strand} . gene_id~"{name[:2]}";~transcript_id~"{name}";'
        for kind, start, end, strand, name in (
            ("exon", 2001, 2100, "+", "g1.1"),
            ("exon", 2501, 2600, "+", "g1.1"),
            ("CDS", 2051, 2100, "+", "g1.1"),
            ("CDS", 2501, 2550, "+", "g1.1"),
            ("exon", 2001, 2100, "+", "g1.2"),
            ("exon", 2301, 2350, "+", "g1.2"),
            ("exon", 4001, 4200, "-", "g2.1"),
        )
    )
)
BED12 = tabbed(
    "chr1 2000 2600 g1 0 + 2050 2550 0 2 100,100, 0,500,",
    "chr1 2000 2350 g1 0 + 2000 2000 0 2 100,50 0,300",
    "chr1 4000 4200 g2 0 - 4000 4000 0 1 200 0",
)
GENES = "gene,group,expression\ng1,a,12.5\ng2,b,3\n"
