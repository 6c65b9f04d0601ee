import java.util.HashSet;
import org.apache.mahout.math.cf.SimilarityAnalysis;
import org.apache.mahout.math.indexeddataset.BiDictionary;
import org.apache.mahout.math.indexeddataset.IndexedDataset;
import org.apache.mahout.sparkbindings.SparkDistributedContext;
import org.apache.mahout.sparkbindings.indexeddataset.IndexedDatasetSpark;
import org.apache.spark.SparkConf;
import org.apache.spark.api.java.JavaSparkContext;
import scala.Option;
import scala.Tuple2;

/**
 * The Universal Recommender's training with its defaults: CrossOccurrence OUT PRIMARY.tsv [OTHER.tsv...]
 * Each input has lines of a user and a target.
 */
public class CrossOccurrence {
    public static void main(String[] args) {
        SparkConf settings = new SparkConf().setMaster("local[*]").setAppName("mahout");
        for (String setting : new String[] {
            "driver.host=127.0.0.1", "driver.bindAddress=127.0.0.1", "ui.enabled=false",
            "serializer=org.apache.spark.serializer.KryoSerializer", "kryoserializer.buffer.max=1g",
            "kryo.registrator=org.apache.mahout.sparkbindings.io.MahoutKryoRegistrator", "kryo.referenceTracking=false",
        }) {
            settings.set("spark." + setting.split("=")[0], setting.split("=")[1]);
        }
        try (JavaSparkContext spark = new JavaSparkContext(settings)) {
            IndexedDataset[] matrices = new IndexedDataset[args.length - 1];
            var buyers = spark.broadcast(new HashSet<>(spark.textFile(args[1]).map(line -> line.split("\t")[0]).distinct().collect()));
            for (int kind = 0; kind < matrices.length; kind++) {
                var pairs = spark.textFile(args[kind + 1]).map(line -> line.split("\t")).mapToPair(cells -> new Tuple2<>(cells[0], cells[1]));
                matrices[kind] = kind == 0
                    ? IndexedDatasetSpark.apply(pairs.rdd(), Option.<BiDictionary>empty(), spark.sc())
                    : IndexedDatasetSpark.apply(pairs.filter(pair -> buyers.value().contains(pair._1())).rdd(), Option.apply(matrices[0].rowIDs()), spark.sc())
                        .newRowCardinality(buyers.value().size());
            }
            int seed = 1, correlators = 50, targetsPerUser = 500;
            var lists = SimilarityAnalysis.cooccurrencesIDSs(matrices, seed, correlators, targetsPerUser, SimilarityAnalysis.defaultParOpts());
            for (int kind = 0; kind < matrices.length; kind++) {
                IndexedDatasetSpark list = (IndexedDatasetSpark) lists.apply(kind);
                list.dfsWrite(args[0] + "/" + kind, list.dfsWrite$default$2(), new SparkDistributedContext(spark.sc()));
            }
        }
    }
}
